# Templates of instruments, by expectation and maximisation. It takes no gradient.
name: dictionary
