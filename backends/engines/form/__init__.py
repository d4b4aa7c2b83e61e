"""Design points, and the first- and second-order approximations that rest on them."""
