"""Progressive hedging, the worst-case loop around it, and the certificate of two-stage games."""
