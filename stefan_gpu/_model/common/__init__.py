"""The path C that all the particles share: absent, random or given."""
