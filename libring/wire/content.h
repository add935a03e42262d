#pragma once
#include "wire/content.pb-c.h"
#include "wire/rpc.h"
