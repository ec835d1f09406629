"""What `compilation` keeps of each program, and how it finds it again."""
