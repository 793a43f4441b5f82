"""What every public function needs: its data, its arguments, and ways to show a result."""
