from .outlines import polygon as polygon
from .reading import read as read
from .shapes import ball as ball
from .shapes import box as box
from .shapes import disk as disk
from .shapes import interval as interval
from .shapes import rectangle as rectangle
