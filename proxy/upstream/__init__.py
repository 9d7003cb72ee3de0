"""The connections on which clients' statements run: opening them, pooling them and cancelling on them."""
