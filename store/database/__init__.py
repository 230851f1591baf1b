"""The store's SQLite database: its connection, its schema and shared tables."""
