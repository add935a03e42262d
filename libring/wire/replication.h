#pragma once
#include "wire/replication.pb-c.h"
#include "wire/rpc.h"
