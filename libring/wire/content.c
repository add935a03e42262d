#include "wire/content.h"
