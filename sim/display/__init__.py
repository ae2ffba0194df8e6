"""The live view of a run. It imports Rich, so the code that runs in actors imports it only on demand."""
