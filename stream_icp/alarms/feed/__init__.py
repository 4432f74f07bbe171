"""Tell a producer's fault, such as amounts in cents, from honest drift."""
