#include "wire/replication.h"
