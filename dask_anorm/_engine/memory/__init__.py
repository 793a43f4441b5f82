"""What a process holds beside the blocks of a pass, and ways to hold less."""
