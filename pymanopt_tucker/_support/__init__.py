"""What every layer needs: input conversion, memory and thread limits, warnings, extras."""
