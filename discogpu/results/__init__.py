"""What the analyses return: frozen dataclasses of Python numbers and host arrays."""
