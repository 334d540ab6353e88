"""Structured FPCA: covariances and scores for any nested or crossed design.

A design is a list of *groupings*, one array of group codes for each term. The last level, a
function for each curve, is implied.
"""
