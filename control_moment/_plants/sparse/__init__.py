"""Large sparse and descriptor plants. Nothing of their size squared is ever formed."""
