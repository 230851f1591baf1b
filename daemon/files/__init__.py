"""How files enter the store: the store's thread, the intake of open files, and the outbox."""
