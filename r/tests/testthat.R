library(testthat)
library(fbkmrjax)

test_check("fbkmrjax")
