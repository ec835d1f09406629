"""The linear mixed model in information form, to which every method reduces its data."""
