"""Pure Gibbs and Metropolis-Hastings steps, and the chains made of them."""
