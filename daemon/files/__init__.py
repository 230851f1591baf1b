"""How files enter the store: the store's thread, the copying of open files, and the outbox."""
