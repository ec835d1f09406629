"""From a user's arrays to rows in padded tiles, and the products over them."""
