"""Lightning callbacks: logging, figures, stopping and checkpoints."""
