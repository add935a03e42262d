#pragma once
#include "wire/chunk.pb-c.h"
#include "wire/rpc.h"
