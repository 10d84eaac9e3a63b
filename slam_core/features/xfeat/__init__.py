"""XFeat: learned local features (Potje, Cadar, Araujo, Martins and Nascimento, CVPR 2024)."""
