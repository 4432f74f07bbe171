"""The records that leave a worker, and the transaction that commits them."""
