"""Multi-view stereo: from posed pictures to depth maps."""
