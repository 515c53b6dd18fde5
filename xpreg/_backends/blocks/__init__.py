"""Cut a batch into blocks, and run them within bounds on memory and threads."""
