"""Three backends behind one Protocol, which agree to the last bit."""
