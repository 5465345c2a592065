"""What can go wrong with the nominal model: families of generators, and the balls that hold them."""
