__version__ = "0.1.0"
from tuflp_gpu.instance import Instance
from tuflp_gpu.evaluation.evaluator import Evaluator
