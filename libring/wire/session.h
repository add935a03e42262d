#pragma once
#include "wire/rpc.h"
#include "wire/session.pb-c.h"
