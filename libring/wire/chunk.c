#include "wire/chunk.h"
