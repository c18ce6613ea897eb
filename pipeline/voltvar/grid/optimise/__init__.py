"""The quadratic program, the optimal power flow, and the planning of tap changers and capacitor banks."""
