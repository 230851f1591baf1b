"""`ferry lab`, which runs whole networks on one machine."""
