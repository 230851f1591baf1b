"""What a source and its replica send each other, and the index that each keeps."""
