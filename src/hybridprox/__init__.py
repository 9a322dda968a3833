"""hybridprox"""
