"""The compressed form of a file, and the codecs behind it. Nothing here touches a disk."""
