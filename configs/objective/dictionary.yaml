# Learns templates of instruments by expectation-maximisation, without gradients.
name: dictionary
