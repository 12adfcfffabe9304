"""Reading a fitted model: what it depends on, how it splits into terms, its gradients, and a summary to print."""
