"""Tables, and their text, LaTeX, HTML and CSV."""
