"""Plants that are known by a measured frequency response: `FrequencyResponseData`."""
