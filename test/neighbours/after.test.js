import t from 'tap'
import { testNeighbours } from './suite.js'

testNeighbours(t, 'after')
