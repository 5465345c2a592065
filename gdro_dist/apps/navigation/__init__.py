"""A robot that crosses among pedestrians, whose paths SocialGAN predicts."""
