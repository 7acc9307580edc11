library(testthat)
library(postmatch)

test_check("postmatch")
