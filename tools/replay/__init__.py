"""Run the policy over recorded footage and show the result."""
