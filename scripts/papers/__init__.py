"""The experiments of scripts/paper-experiments: a module for each paper, a lab that runs them, and plots."""
