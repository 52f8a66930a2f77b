"""What the drivers return, and its conversion and storage."""
