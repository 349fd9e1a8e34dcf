from sba_ray.front.cli import main

main()
