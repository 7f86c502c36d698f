"""Users' input, checked and turned into integer codes and contrasts on the host."""
