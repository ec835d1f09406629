"""The default method: the moment step, repeated on sites. Start at `iteration`."""
