"""Pictures of results. One that is saved is drawn without pyplot, so it needs no display."""
