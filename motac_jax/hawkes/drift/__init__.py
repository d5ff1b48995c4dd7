"""The drifting background: its terms, the sums behind them, and its step."""
