"""The mean and the distribution of a quantity, on surrogates that are learnt for them."""
