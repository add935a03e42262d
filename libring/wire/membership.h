#pragma once
#include "wire/membership.pb-c.h"
#include "wire/rpc.h"
