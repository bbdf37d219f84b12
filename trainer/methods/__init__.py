"""Other papers' methods, each with its own stages. The rest of the trainer never imports them."""
