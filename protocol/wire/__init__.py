"""The wire formats: datagrams, frames, IP packets and parcels. See docs/protocol.md."""
