#include "wire/membership.h"
